import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from wpcg.pipeline import paper
from wpcg.plots import pdf, style

NAMES = ["τ=0.1", style.plain("_cost in $ and $ " + "long" * 20)]


def curves():
    figure, panels = style.panels(2)
    for axes, name in zip(panels, ("k", "K"), strict=True):
        axes.semilogy([1, 0.1], label=NAMES[0])
        axes.semilogy([1, 0.5], label=NAMES[1])
        axes.set_xlabel(name)
    panels[0].set_ylabel("error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center")
    return figure


def bars():
    figure = style.figure()
    for axes in figure.subplots(1, 2, sharey=True):
        axes.barh([0, 1], [0.001, 0.002], label="median")
        axes.annotate(" a long remark", (0.002, 1), size=8)
        axes.set_yticks([0, 1], NAMES)
        axes.legend()
    return figure


def shades():
    figure, panels = style.panels(2)
    images = [axes.imshow(np.eye(2), aspect="auto") for axes in panels]
    figure.colorbar(images[0], ax=panels, label="iterations")
    return figure


@pytest.mark.parametrize(
    ("draw", "parts", "legends"), [(curves, 1, 1), (bars, 1, 1), (shades, 2, 0)]
)
def test_a_page_holds_one_whole_panel_in_a_column(draw, parts, legends, monkeypatch):
    save, figure = Figure.savefig, draw()

    def checked(figure, *args, **options):
        shown = [a for a in (*figure.axes, *figure.legends) if a.get_visible()]
        assert len(shown) == parts + legends
        boxes = [artist.get_tightbbox() for artist in shown]
        assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
        assert not any(boxes[0].overlaps(box) for box in boxes[1:])
        if draw is curves:
            assert shown[0].get_ylabel() == "error"
            assert [re.sub(r"\s", "", text.get_text()) for text in shown[1].texts] == [
                name.replace(" ", "") for name in NAMES
            ]
        save(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", checked)
    pages = [content for _, content in pdf.panels(figure)]
    assert len(set(pages)) == 2 - (draw is not curves)  # the others' panels are alike
    for content in pages:
        width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1])
        assert width == pytest.approx(3.25 * 72, rel=0.1 if draw is bars else 1e-6)


def test_the_files_embed_truetype_and_repeat_whatever_the_users_settings(tmp_path):
    paper.write_panels(tmp_path / "a", "errors", curves())
    with matplotlib.rc_context({"pdf.use14corefonts": True, "savefig.bbox": "tight"}):
        paper.write_panels(tmp_path / "b", "errors", curves())
    a, b = ({p.name: p.read_bytes() for p in tmp_path.glob(f"{k}/figures/*")} for k in "ab")
    assert a == b and a.keys() == {"errors-k.pdf", "errors-k-2.pdf"}
    for content in a.values():
        assert b"/FontFile2" in content and b"/Type3" not in content and b"Date" not in content


def test_many_long_names_widen_the_page_and_stay_within_a_papers():
    figure, panels = style.panels(2)
    names = [f"{k}. problem.blocks=256 scheme=permutation step.tau=0.05" for k in range(24)]
    panels[0].set_yticks(range(24), names)
    panels[1].plot(np.eye(24), label=names)
    panels[1].legend()
    for _, content in pdf.panels(figure):
        width, height = map(float, re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+)", content).groups())
        assert width < 6.5 * 72 and height < 8 * 72
