import pytest
from synthetic import ragged

from tlmtl import TensorLSSVR
from tlmtl.report.building import build_report
from tlmtl.report.page import Html, tag


def test_a_model_that_was_never_saved_has_a_page(capsys):
    pytest.importorskip("matplotlib").use("svg")
    data = ragged()
    page = build_report(TensorLSSVR(data.tasks, rank=1, C=10, random_state=0).fit(data.table(), data.y))
    assert all(f"<h2>{name}</h2>" in page for name in ("Accuracy", "Factors", "Similarity", "Features"))
    assert capsys.readouterr() == ("", "")


def test_only_markup_escapes_escaping():
    assert tag("p", "<b>", Html("<i>"), title='"') == '<p title="&quot;">&lt;b&gt;<i></p>'
