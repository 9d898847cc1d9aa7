"""`analyze` and `screen`: their estimators and intervals, from designs that freeze inputs."""
