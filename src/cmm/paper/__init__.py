"""The paper's reproduction, and the validation against QuTiP. Only the workflow imports this.

    figure1 … figure5   one module for each of the paper's figures: its studies, checks and drawing
    imperfections       the same for the lab's imperfections, which the paper does not treat
    qutip_trajectories  the reference for single records, in Fock space
    coupled             the reference for an imperfect lab; both share only the parser with cmm
    quotes, comparisons our numbers beside the paper's, and the checks
    marks               how Figures 3 to 5 show a statistic
    validation          the validation's config, and the runs in Fock space that it needs
    paper_jobs          what each job of the workflow does

QuTiP is imported only when a `FockModel` is built.
"""
