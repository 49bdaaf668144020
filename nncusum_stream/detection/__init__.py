"""Change detection on tables of numbers. Nothing here knows of Kafka.

`calibration.py` makes a profile from a reference, and `detector.py` runs it on a stream. A row
goes through `preprocessing/`, then the `scorers/` that its method in `methods/` lists, and then
`alarms/`, which accumulates their evidence and explains it.

Three terms recur:

- A CUSUM (cumulative sum) adds up evidence for a change, and never falls below 0 (Page, 1954).
- The ARL (average run length) is the mean number of normal rows between two false alarms.
- The MMD (maximum mean discrepancy) between two samples is the largest difference in the mean of
  a function on them, over some family of functions (Gretton and others, 2012).

Each tuning constant says where it comes from. "Chosen on the ten changes" means by delay and
false alarms on those of the NN-CUSUM paper (`benchmarks.study`), and "chosen on the rates" by
false alarms on normal data (`benchmarks.rates`). "By judgement" means that no benchmark chose it.
"""
