"""The suite's problems, written as a user would write them. Their rules are fixed, so that results stay comparable."""
