"""What can be found out about a problem or a policy: check, evaluate, explain, render, report, export."""
