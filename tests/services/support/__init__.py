"""The servers, workers and faults that the service tests are made of."""
