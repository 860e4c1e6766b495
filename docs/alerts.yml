# Example Prometheus alerts for bcnmesh; see metrics.md. They expect the job to be named bcnmesh.
# The thresholds suit about a step a second.
groups:
- name: bcnmesh
  rules:
  - alert: BcnmeshCollectorUnreachable
    expr: up{job="bcnmesh"} == 0
    for: 1m
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.instance }} does not answer; the collector has died, or the run has ended."

  - alert: BcnmeshRunStalled
    expr: |
      bcnmesh_run_state{state="stalled"} == 1
      or ignoring (state) (
        changes(bcnmesh_run_step[5m]) == 0
        and ignoring (state) bcnmesh_run_state{state="running"} == 1
      )
    for: 1m
    labels: {severity: critical}
    annotations:
      summary: "The run at {{ $labels.instance }} makes no steps."

  - alert: BcnmeshNodeDown
    expr: bcnmesh_node_up == 0
    for: 30s
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.sensor }} is down."

  - alert: BcnmeshNodeRestarting
    expr: increase(bcnmesh_node_process_restarts_total[15m]) > 2
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.sensor }} keeps restarting."

  - alert: BcnmeshMessagesMissing
    expr: |
      rate(bcnmesh_node_messages_missing_total[5m])
      / (rate(bcnmesh_node_messages_missing_total[5m]) + rate(bcnmesh_node_messages_received_total[5m]))
      > 0.2
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.sensor }} misses over a fifth of its neighbours' messages."

  - alert: BcnmeshMessagesRejected
    expr: rate(bcnmesh_node_messages_dropped_total{reason="rejected"}[2m]) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.sensor }} rejects messages; a peer may have another scenario or version."

  - alert: BcnmeshSensorSilent
    expr: rate(bcnmesh_node_missing_readings_total[5m]) / rate(bcnmesh_node_steps_total[5m]) > 0.5
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.sensor }} has no reading at most steps."

  # Collapses have no alert: with many readings they happen at most steps, and are handled.
  - alert: BcnmeshFilterOftenLost
    expr: |
      rate(bcnmesh_node_particle_recoveries_total[10m]) / rate(bcnmesh_node_steps_total[10m]) > 0.05
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "The particles of {{ $labels.sensor }} keep losing track; the model may be wrong."

  - alert: BcnmeshNodeDisagrees
    expr: bcnmesh_node_agreement_ratio{estimate="fused"} < 0.5
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.sensor }} mostly disagrees with the other sensors."
