import csv
import json
import math

import numpy as np
import pytest

from backstop.commands.reproduce import reproduce
from backstop.studies.reproductions import files
from backstop.studies.reproductions.results import Claim, Plot, Reproduction, Table
from backstop.studies.reproductions.thiruvasagam import packings
from tests.support import backstop


def test_a_paper_becomes_tables_plots_and_verdicts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(packings, "_MANY", (70, 80))
    monkeypatch.setattr(packings, "_DRAWS", 1)
    reproduce("Thiruvasagam", quick=True, out=tmp_path / "new" / "out", jobs=1, as_json=True)
    document, folder = json.loads(capsys.readouterr().out), tmp_path / "new" / "out"
    assert document == json.loads((folder / "results.json").read_text())
    verdicts = {claim["claim"]: claim["verdict"] for claim in document["claims"]}
    assert verdicts["Table V: splitting a chain"] == "reproduced"
    assert verdicts["Figure 4: five chains on servers of 48 vCPUs"] == "reproduced"
    assert verdicts["Backups bring VoIP to its reliability of 0.999"] == "differs"
    web = next(csv.DictReader((folder / "table-6.csv").read_text().splitlines()))
    assert (web["reliability, published"], web["reliability, ours"]) == ("0.93", "0.9304")
    report = (folder / "report.md").read_text()
    assert len(document["plots"]) == 8
    for plot in document["plots"]:
        assert (folder / f"{plot['name']}.png").read_bytes().startswith(b"\x89PNG")
        assert f"({plot['name']}.png)" in report


def test_gaps_and_numpy_numbers_still_give_valid_files(tmp_path):
    result = Reproduction(
        "A paper",
        [Table("t", "T", [{"a": math.inf}, {"a": np.int64(2), "b": "x|y"}])],
        [Plot("p", "P", "x", "y", {"published": [("one", None)], "ours": [("one", 1), ("two", 2)]}, "bar")],
        [],
    )
    document = files.as_json("paper", False, result)
    files.write_files(tmp_path, result, document)
    assert document["tables"][0]["rows"] == [{"a": None}, {"a": 2, "b": "x|y"}]
    assert r"| 2 | x\|y |" in (tmp_path / "report.md").read_text()


def test_a_verdict_follows_from_the_results_and_needs_a_reason():
    judged = [Claim.judged("c", "1", "2", holds, "because") for holds in (True, False, None)]
    assert [(claim.verdict, claim.why) for claim in judged] == [
        ("reproduced", ""),
        ("differs", "because"),
        ("cannot be determined", "because"),
    ]
    with pytest.raises(ValueError, match="needs a reason"):
        Claim("c", "1", "2", "differs")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["nobody"], "choose from qu, hmaity"), (["qu", "--out", "file"], "file: cannot write")],
)
def test_bad_input_is_refused_before_any_work(tmp_path, arguments, message):
    (tmp_path / "file").touch()
    done = backstop("reproduce", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
