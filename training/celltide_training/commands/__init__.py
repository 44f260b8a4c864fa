"""Commands of the workstation. Each imports its extras only when it runs."""
