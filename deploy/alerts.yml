# Prometheus rules. They assume a scrape job named nncusum.
groups:
  - name: nncusum-stream
    rules:
      - alert: NncusumStreamChanged
        expr: sum by (job) (nncusum_streams{state="changed"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} streams no longer look normal. The live page names the features."
      - alert: NncusumStreamSilent
        expr: sum by (job) (nncusum_streams{state="silent"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} streams have sent nothing for --silence-after."
      - alert: NncusumStreamUnseen
        expr: time() - nncusum_quietest_stream_timestamp_seconds > 3600 and nncusum_lag_records == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A stream of partition {{ $labels.partition }} has not been seen for an hour."
      - alert: NncusumWorkerDown
        expr: up{job="nncusum"} == 0 or absent(up{job="nncusum"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A worker does not answer.
      - alert: NncusumHoldingBack
        expr: nncusum_troubles > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A worker cannot go on, and observations wait in Kafka. Its log says why.
      - alert: NncusumStreamHeldBack
        expr: nncusum_held_stream > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Stream {{ $labels.key }} of partition {{ $labels.partition }} is not watched. `status` says why."
      - alert: NncusumFallingBehind
        expr: nncusum_lag_records > 10000 and deriv(nncusum_lag_records[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Partition {{ $labels.partition }} is falling behind. Is there a reference? If so, add workers."
      - alert: NncusumObservationsLost
        expr: increase(nncusum_lost_offsets_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: Kafka's retention deleted records before they were read.
      - alert: NncusumDeadLetters
        expr: sum by (job, cause) (rate(nncusum_dead_letters_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Records keep failing with the cause {{ $labels.cause }}."
