"""Playing a recording again, and naming the first difference."""
