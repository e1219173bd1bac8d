from vnf_agent.functions.command import without_arguments


def test_the_reason_for_a_failed_start_names_files_but_no_other_argument():
    command = ["proxy", __file__, "--token=s3cret", "-p", "hunter 2"]
    line = f"{__file__}: bad token 's3cret' or password hunter 2, so it stops"
    assert without_arguments(line, command) == f"{__file__}: bad token '…' or password …, so it stops"
