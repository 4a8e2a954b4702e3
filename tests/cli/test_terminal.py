import sys

from xmlpipeline.cli.terminal import shell_command


def test_a_suggested_command_can_be_run_where_the_program_is_not_on_the_path(tmp_path, monkeypatch):
    (tmp_path / "xmlpipeline").touch(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["./xmlpipeline"])
    monkeypatch.setenv("PATH", str(tmp_path / "elsewhere"))
    assert shell_command("run", "my demo") == f"{tmp_path}/xmlpipeline run 'my demo'"
    monkeypatch.setenv("PATH", str(tmp_path))
    assert shell_command("run", "my demo") == "xmlpipeline run 'my demo'"
