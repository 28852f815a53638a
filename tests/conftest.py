"""Fixtures that several folders of tests use."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in several processes, whose threads would otherwise compete for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Without this, scikit-learn skips its check of array inputs.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

SHARED_REFERENCE = Path(__file__).parents[2] / "shared" / "reference"


def pytest_addoption(parser):
    parser.addoption(
        "--no-skips",
        action="store_true",
        help="fail any test that skips, if the public reference data are present",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


def _failed_if_skipped(report, config):
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and config.getoption("--no-skips") and SHARED_REFERENCE.is_dir():
        report.outcome, report.longrepr = "failed", f"No test may skip: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def shared_reference():
    """The folder of public data with R's answers, which is kept beside the checkout."""
    if not SHARED_REFERENCE.is_dir():
        pytest.skip("the public reference data are not in ../shared/reference")
    return SHARED_REFERENCE
