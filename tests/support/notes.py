"""Warnings are errors in the tests, so a test names the notes that it expects."""

import pytest


def allow_notes(*patterns):
    """Mark a test whose results may have notes that match these regular expressions."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(patterns)}):RuntimeWarning")
