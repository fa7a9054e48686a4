"""Explaining and judging captures."""
