"""The enrolment station: a small CA, and the making of Enroller cards."""
