"""The command for an accelerator's owner, on the CPU."""

import pytest

from bench import device


@pytest.mark.long
def test_it_writes_a_table_names_what_failed_and_goes_on_from_what_is_stored(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(device, "ROWS", {"speed": ("regression",), "batch": ("1",)})
    with pytest.raises(SystemExit, match="False"):
        device.main(["--output", str(tmp_path)])
    report = (tmp_path / "float32" / "report.md").read_text()
    speed, batch = (
        line.strip("| ").split(" | ")
        for line in report.splitlines()
        if line[:4] in ("| re", "| 1 ")
    )
    assert "float32" in report and int(speed[-1]) > 0
    assert float(batch[-1]) == pytest.approx(float(speed[-2]), abs=0.05)  # counted in two ways

    capsys.readouterr()
    monkeypatch.setitem(device.ROWS, "study", ("unknown",))
    with pytest.raises(SystemExit, match="True"):
        device.main(["--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "These failed: study, unknown" in printed and "speed, regression:" not in printed
