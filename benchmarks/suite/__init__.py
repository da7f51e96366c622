"""The problems by which a change to the learner is judged. See docs/suite.md."""
