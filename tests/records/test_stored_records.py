"""What users stored with version 0.1.0 still opens."""

import base64
import pickle

import cmm

# pickle.dumps(record, 4), by that version.
PICKLED = base64.b64decode(
    "gASVXgEAAAAAAACMEmNtbS5yZWNvcmRzLnJlY29yZJSMBlJlY29yZJSTlCmBlH2UKIwHY3VycmVudJSMFm51bXB5Ll9j"
    "b3JlLm11bHRpYXJyYXmUjAxfcmVjb25zdHJ1Y3SUk5SMBW51bXB5lIwHbmRhcnJheZSTlEsAhZRDAWKUh5RSlChLAUsB"
    "SwJLAoeUaAmMBWR0eXBllJOUjAJmOJSJiIeUUpQoSwOMATyUTk5OSv////9K/////0sAdJRiiUMgAAAAAAAA+D8AAAAA"
    "AAAAwAAAAAAAAAhAAAAAAAAAEECUdJRijAJkdJRHP9AAAAAAAACMBW1vZGVzlEsBSwOGlIwJdGltZV91bml0lIwDwrVz"
    "lIwGc291cmNllIwFYS5jc3aUjApwcm92ZW5hbmNllH2UKIwEZ2FpbpRHQAAAAAAAAACME2dhaW5fcmVsYXRpdmVfZXJy"
    "b3KURz+EeuFHrhR7dXViLg=="
)


def test_a_pickled_record_opens_whole_and_is_filtered():
    record = pickle.loads(PICKLED)
    assert record.current.tolist() == [[[1.5, -2], [3, 4]]]
    assert (record.dt, record.modes, record.time_unit) == (0.25, (1, 3), "µs")
    assert (record.source, record.provenance["gain"]) == ("a.csv", 2)
    modes = [cmm.Mode(kappa=0.01, eta=eta) for eta in (1, 0, 1)]
    model = cmm.Model(modes=modes, hamiltonian="Q1*Q2/100", nullifiers={"N": "P1 + Q3"})
    fresh = cmm.Record(record.current, record.dt)
    means = [cmm.filter_record(model, each).nullifier_mean for each in (record, fresh)]
    assert means[0].equals(means[1])
