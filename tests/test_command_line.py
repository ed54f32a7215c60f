import re

import pytest

from jaxnest.__main__ import main


def test_integral(capsys):
    assert main(["loggamma", "--sampler", "radfriends"]) == 0
    output = capsys.readouterr().out
    assert "true ln Z = -0.0000" in output
    assert float(re.search(r"or (\S+) error bars", output)[1]) < 4.5
    assert main(["loggamma", "--sampler", "radfriends", "--max-evals", "2000"]) == 1


@pytest.mark.extended
def test_shrinkage(capsys, tmp_path):
    picture = tmp_path / "test.png"
    main(["shrinkage", "--sampler=radfriends", "--ndim=2", "--num-runs=2", f"--plot={picture}"])
    assert "from 20,000 shrinkages" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--num-live=2"], "too few live points"), (["shrinkage", "--float32"], "float32 cannot")],
)
def test_bad_input_exits_with_a_message(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err
