"""Whose card it is: the enrolments, the mapping rules and the directory."""
