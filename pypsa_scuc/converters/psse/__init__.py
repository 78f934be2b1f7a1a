"""What pypowsybl leaves out of PSS/E's files, through powerio."""
