"""The problems of the suite, written as their users would. Their rules are fixed, so that figures compare."""
