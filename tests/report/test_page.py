"""The HTML report."""

from html.parser import HTMLParser

import pytest
from report_studies import HOSTILE

import lostat
from lostat.cli import main


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("hostile", [*HOSTILE, "<b>too large</b>", "lostat replay"]),
        ("no factors", ["Provenance", "numpy"]),
        ("unfinished", ["not finished"]),
    ],
)
def test_the_report_is_whole_offline_and_inert(name, phrases, cubes, tmp_path):
    lostat.write_report(cubes(name), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and {"table", "img"} <= set(page.tags)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert [phrase for phrase in phrases if phrase not in page.text] == []


def test_a_file_that_is_not_a_report_is_left_alone(cubes, capsys):
    cube = cubes("no factors").view.folder.location
    with open(cube.removesuffix(".zarr") + ".html", "w+") as file:
        print("mine", file=file, flush=True)
        assert main(["report", cube]) == 2 and "left alone" in capsys.readouterr().err
        file.seek(0)
        assert file.read() == "mine\n"
