"""Tables that are worked out from a run's steps and samples, such as the results of a standard procedure."""
