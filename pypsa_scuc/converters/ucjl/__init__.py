"""UnitCommitment.jl files, versions 0.2 to 0.5."""
