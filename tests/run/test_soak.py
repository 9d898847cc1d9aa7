from tests.run.soak import FAULTS, soak


def test_a_study_survives_each_kind_of_fault():
    assert set(soak(11)) == {fault for fault, _ in FAULTS}
