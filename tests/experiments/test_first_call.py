"""The study of first calls, without its timings."""

import subprocess

import pytest

from experiments.benchmarks import first_call


def test_checkouts_take_turns_and_are_compared_by_their_medians(monkeypatch, tmp_path):
    order, seconds = [], iter([1.0, 4.0, 9.0, 5.0, 2.0, 3.0])

    def measure(checkout, name):
        order.append(checkout)
        return first_call.FirstCall(30 if checkout == first_call.ROOT else 40, next(seconds), 1.0, 1.0)

    monkeypatch.setattr(first_call, "measure", measure)
    *_, row, total = first_call.table(["lasso"], tmp_path)
    assert order == [first_call.ROOT, tmp_path.resolve()] * 3
    assert row.startswith("| lasso | 30 against 40 (0.75) | 2 s against 4 s (0.50) |")
    assert total == row.replace("lasso", "All")


def test_the_process_imports_the_given_checkout(tmp_path):
    (tmp_path / "jadmm").mkdir()
    (tmp_path / "jadmm" / "__init__.py").write_text("raise SystemExit(42)")
    with pytest.raises(subprocess.CalledProcessError) as caught:
        first_call.measure(tmp_path, "small-lasso")
    assert caught.value.returncode == 42
