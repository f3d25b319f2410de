"""The paper's reproduction, and the validation against QuTiP. Only the workflow imports this.

    figure1 … figure5   one module for each of the paper's figures: its studies, checks and drawing
    imperfections       the same for the lab's imperfections, which the paper does not treat
    fock, coupled       the references in Fock space, which share only the parser with cmm
    quotes, tables      our numbers beside the paper's, and the checks
    marks               how Figures 3 to 5 show a statistic
    validation          the validation's config, and the runs in Fock space that it needs
    paper_jobs          what each job of the workflow does

QuTiP is imported only when a `FockModel` is built.
"""
