"""Runs the checks that need the stand-in devices, in a process of their own."""

from pathlib import Path

import pytest

from helpers import python

CHECKS = Path(__file__).with_name("device_checks.py")


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_on_a_device_that_is_not_the_cpu(marks):
    python("-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marks, CHECKS)
