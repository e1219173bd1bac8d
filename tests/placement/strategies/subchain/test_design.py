import math
from dataclasses import replace

import pytest

from backstop.studies.reproductions.thiruvasagam import designs, queues
from placement.model.scenario import Function
from placement.strategies.subchain.design import MOST_COPIES, Design, splits, strengthen


def test_every_published_cell_is_reproduced_but_for_four_that_the_paper_rounds_or_misprints():
    cells = [(table.name, *cell) for table in designs.tables() for cell in designs.cells(table)]
    assert len(cells) == 24 + 32 + 12
    assert [cell for cell in cells if cell[2] != cell[3]] == [
        ("table-6", "M/M/1 web reliability", 0.9300, 0.9304),
        ("table-6", "M/M/1 VoIP reliability", 0.9983, 0.9988),
        ("table-6", "M/M/m VoIP reliability", 0.9990, 0.9985),
        ("table-8", "VoIP reliability", 0.9990, 0.9985),
    ]


def test_the_published_voip_figure_is_that_of_one_backup_fewer():
    design = Design(designs.STAGES, "mm1", split=2, backups=14)
    assert round(design.availability * designs.SERVER, 4) == 0.9983


def test_backups_go_to_the_weakest_function_first_and_fill_one_subchain_at_a_time():
    stages = Function("a", availability=0.99), Function("b", availability=0.9), Function("perfect")
    design = Design(stages, "mm1", split=2)
    assert replace(design, backups=1).lanes == [[1, 2, 1], [1, 1, 1]]
    assert replace(design, backups=3).lanes == [[2, 2, 1], [1, 2, 1]]
    assert replace(design, backups=5).lanes == [[2, 3, 1], [2, 2, 1]]
    assert replace(design, backups=3, queue="mmm").lanes == [[3, 4, 2]]


@pytest.mark.parametrize("queue", ["mm1", "mmm"])
@pytest.mark.parametrize("function", [0.0, 0.01, 0.9, 0.999999])
def test_no_number_of_copies_reaches_the_servers_own_availability(queue, function):
    best = strengthen(splits([Function("f", availability=function)], queue, None), 0.999, 0.999)
    assert not best.meets(0.999, 0.999)
    assert max(best.copies) <= MOST_COPIES


def test_a_copy_takes_whole_cpus_but_no_more_than_its_function():
    design = Design((), "mmm", split=3)
    assert [design.copy_cpu(Function("f", cpu=cpu)) for cpu in (4, 3, 1, 0.25)] == [2, 1, 1, 0.25]


def test_a_functions_own_delay_adds_to_its_queueing_and_an_overloaded_queue_has_no_bound():
    function = Function("f", delay=3, service_rate=200)
    assert Design((function,), "mm1", 100, split=2).delay == 23
    assert Design((function,), "mm1", None, split=2).delay == 3
    assert Design((function,), "mmm", 200).delay == math.inf


@pytest.mark.parametrize("queue", ["mm1", "mmm"])
def test_the_delay_formulas_agree_with_a_simulation(queue):
    design = Design((Function("a", service_rate=150), Function("b", service_rate=400)), queue, 100, split=3)
    assert queues.simulated_delay((design, 100_000)) == pytest.approx(design.delay, rel=0.04)
