import pytest

from backstop.reports import plotting
from topologies.errors import InputError

SERIES = {"_mine $x$": [(1, 0.01), (2, None), (3, 10)], "published": [(1, 2), (2, 3), (3, 4)]}


@pytest.mark.parametrize("kind", ["line", "bar"])
def test_names_stay_text_and_a_logarithmic_axis_has_plain_numbers(kind):
    with plotting.styled():
        figure = plotting.series_figure(SERIES, "x", "y", kind=kind, log_y=True, dashed=["published"])
        svg = plotting.image(figure, "svg").decode()
    assert ">_mine $x$<" in svg and ">0.1<" in svg and "mathdefault" not in svg


def test_intervals_are_drawn_where_they_are_known(tmp_path):
    with plotting.styled():
        figure = plotting.series_figure(SERIES, "x", "y", intervals={"published": [None, (2.5, 3.5), None]})
        plotting.save(figure, tmp_path / "new" / "plot.pdf")
        with pytest.raises(InputError, match="cannot write"):
            plotting.save(figure, tmp_path / "no" / "such" / "plot.png")
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[2, 2.5], [2, 3.5]]
    content = (tmp_path / "new" / "plot.pdf").read_bytes()
    assert content.startswith(b"%PDF") and b"/Type3" not in content
