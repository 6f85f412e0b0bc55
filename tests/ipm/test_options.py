import pickle

import pytest

import ipm


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_iter": 5}, "did you mean 'max_iterations'"),
        ({"tolerance": 1e-6}, "did you mean 'tol'"),
        ({"method": "reduce-linearise"}, "did you mean 'reduce-linearize'"),
        ({"kkt": "condense_reduce"}, "'condense-reduce'"),
        ({"kkt": 3}, "kkt"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"tol": float("nan")}, "tol must be"),
        ({"tol": "1e-8"}, "tol must be"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"max_iterations": True}, "max_iterations must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"fallback": "no"}, "fallback must be true or false"),
        ({"callback": 1}, "callback must be a function"),
        ({"device": 0}, "device must be"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(ipm.OptionError, match=words):
        ipm.Options(**options)


def test_replace_copies_and_checks():
    options = ipm.Options(tol=1e-6)
    changed = options.replace(kkt="augmented")
    assert (changed.tol, changed.kkt, options.kkt) == (1e-6, "augmented", "auto")
    assert pickle.loads(pickle.dumps(changed)) == changed
    with pytest.raises(ipm.OptionError, match="tol"):
        options.replace(tol=-1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_toml_file(tmp_path, encoding):
    path = tmp_path / "solver.toml"
    path.write_text('version = 1\nkkt = "condense-reduce"  # dense\nbatch_size = 16\n', encoding)
    assert ipm.Options.from_toml(path) == ipm.Options(kkt="condense-reduce", batch_size=16)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tol = ", "line 1|end of document"),
        ("kkkt = 'auto'", "did you mean 'kkt'"),
        ("version = 2", "version 2"),
    ],
)
def test_a_bad_toml_file_is_named(tmp_path, text, words):
    path = tmp_path / "solver.toml"
    path.write_text(text)
    with pytest.raises(ipm.OptionError, match=rf"solver\.toml.*({words})"):
        ipm.Options.from_toml(path)


def test_a_missing_toml_file_is_named(tmp_path):
    with pytest.raises(ipm.OptionError, match=r"absent\.toml"):
        ipm.Options.from_toml(tmp_path / "absent.toml")
