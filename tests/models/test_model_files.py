import json

import numpy as np
import pytest

from ebbtide.models import BUILT_IN, EbbtideError, load_model
from ebbtide.models.model import parse_model, save_model, spectral_radius

ONES = {"cc": 1, "ca": 1, "ac": 1, "aa": 1}
BHP = {"format": 1, "form": "bhp", "alpha": {"cc": 0.1, "ca": 0.2, "ac": 0.3, "aa": 0.4}, "beta": ONES}
SEVERAL = BHP | {"format": 2, "alpha": BHP["alpha"] | {"cc": [0.8, 0.01]}, "beta": ONES | {"cc": [10, 0.1]}}


def test_stability_is_the_largest_eigenvalue_and_the_papers_inequality():
    for ratios in np.random.default_rng(0).uniform(0, 1.3, (300, 4)):
        cc, ca, ac, aa = ratios
        radius = spectral_radius(ratios)
        assert radius == pytest.approx(max(abs(np.linalg.eigvals(ratios.reshape(2, 2)))))
        assert (radius < 1) == (cc < 1 and aa < 1 and ca * ac < (1 - cc) * (1 - aa))


def test_a_stable_model_may_have_a_row_above_one_or_a_ratio_of_zero():
    assert parse_model(BHP | {"alpha": {"cc": 0, "ca": 0.4, "ac": 2, "aa": 0}}).ratios[2] == 2


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_saved_model_comes_back_with_the_fields_we_do_not_know(name, tmp_path):
    model = BUILT_IN[name].with_fields(trained_on={"rows": 3})
    save_model(model, tmp_path / "new" / "model.json")
    loaded = load_model(tmp_path / "new" / "model.json")
    assert loaded == model
    assert loaded.to_dict()["trained_on"] == {"rows": 3}


def test_several_terms_are_written_as_format_2(tmp_path):
    model = parse_model(SEVERAL)
    assert (model.terms, model.term_counts) == (2, [2, 1, 1, 1])
    assert model.ratios == pytest.approx([0.08, 0.2, 0.3, 0.4, 0.1, 0, 0, 0])
    model.save(tmp_path / "m.json")
    written = json.loads((tmp_path / "m.json").read_text())
    assert (written["format"], written["alpha"]["cc"], written["beta"]["ca"]) == (2, [0.8, 0.01], [1])
    assert load_model(tmp_path / "m.json") == model


def test_one_term_is_written_as_format_1_however_it_was_given():
    lists = {name: {key: [value] for key, value in BHP[name].items()} for name in ("alpha", "beta")}
    assert parse_model(BHP | lists | {"format": 2}).to_dict() == BHP
    assert parse_model(SEVERAL).with_fields(alpha=BHP["alpha"], beta=ONES).to_dict() == BHP


def test_an_unnamed_model_is_labelled_by_its_content():
    other = parse_model(BHP | {"beta": ONES | {"aa": 2}})
    assert parse_model(BHP).label == parse_model(dict(reversed(BHP.items()))).label != other.label


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_smallest_file_loads_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(BHP), encoding=encoding)
    assert list(load_model(tmp_path / "m.json").alphas) == [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BHP | {"format": 4}, "reads model formats 1, 2 and 3"),
        (SEVERAL | {"format": 1}, 'needs "format": 2'),
        (SEVERAL | {"beta": ONES}, "cc has 2 terms in alpha and 1 in beta"),
        (SEVERAL | {"alpha": ONES | {"cc": []}}, r"alpha.cc.*at least 1"),
        (SEVERAL | {"alpha": ONES | {"cc": [0.01] * 7}}, r"alpha.cc.*at most 6"),
        (SEVERAL | {"alpha": ONES | {"cc": [0.1, "x"]}}, r"alpha.cc.1"),
        (SEVERAL | {"alpha": BHP["alpha"] | {"cc": [6, 0.06]}}, "unstable"),
        (SEVERAL | {"beta": ONES | {"cc": [1, 0]}}, "beta must be positive"),
        (BHP | {"form": "hawkes"}, "form"),
        (BHP | {"alpha": ONES}, "unstable"),
        (BHP | {"alpha": 0.5}, "each of cc, ca, ac and aa"),
        (BHP | {"alpha": ONES | {"ca": -1}}, r"alpha.*ca"),
        (BHP | {"alpha": ONES | {"ca": float("nan")}}, r"alpha.*ca"),
        (BHP | {"alpha": {"cc": 0.1}}, r"alpha.*ca"),
        (BHP | {"beta": ONES | {"aa": 0}}, "beta must be positive"),
        (BHP | {"form": "uhp"}, "one alpha and one beta"),
        (BHP | {"marks": {"word_share": ONES | {"cc": 2}}}, "between 0 and 1"),
        (BHP | {"notes": "x" * 600_000}, "over the limit"),
        ({"form": "uhp", "alpha": 2, "beta": 2}, "unstable"),
        ([], "JSON object"),
        (b"", "not valid JSON"),
        (b"\x80\x04\x95 a pickle", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(content, cause, tmp_path):
    (tmp_path / "m.json").write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(EbbtideError, match=rf"m\.json.*{cause}"):
        load_model(tmp_path / "m.json")


def test_an_unknown_name_lists_the_built_in_models():
    with pytest.raises(EbbtideError, match="paper-sysbhp"):
        load_model("paper-sys")
