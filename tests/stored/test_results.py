"""Results as a release wrote them: `run diamond.yaml --fail switch:upper --traffic tcp --json`."""

import json
from pathlib import Path

from backstop.harness.results import all_well, csv_rows, print_result
from backstop.reports import run_report
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.mininet_scenarios.bare import DIAMOND


def test_version_1_results_open_whole(tmp_path, capsys):
    result = json.loads((Path(__file__).parent / "results-1.json").read_text())
    office = result["trials"][0]["chains"]["office"]
    [row] = csv_rows(result)
    assert all(row[key] == value for key, value in office.items() if key != "timeline")
    assert all_well(result) and row["happened"]
    print_result(result)
    assert "switch:upper office yes" in " ".join(capsys.readouterr().out.split())
    scenario = load_scenario(Path(DIAMOND))
    run_report(tmp_path / "run.html", scenario, solve(scenario), result, source=DIAMOND)
    assert f"{office['outage_ms']:.1f} ms" in (tmp_path / "run.html").read_text()
