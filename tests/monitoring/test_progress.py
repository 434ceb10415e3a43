import sys

import torch

import torchstrat as ts
from torchstrat.monitoring.progress import Progress

ESTIMATE = ts.Estimate(torch.tensor(1.0), torch.tensor(0.1), 10)


def report(show, seconds):
    progress = Progress(show)
    for second in range(seconds):
        progress.update(ESTIMATE, (second + 1) / seconds, second)
    progress.close()


def test_a_log_gets_few_plain_lines_and_the_last(capsys):
    report(True, 3600)
    log = capsys.readouterr().err
    assert "\r" not in log and 10 < len(log.splitlines()) < 60
    assert log.splitlines()[-1].startswith("100%")


def test_a_log_gets_nothing_unasked(capsys):
    report(None, 100)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    report(None, 5)
    assert "\r" in capsys.readouterr().err
