# Prometheus rules for a scrape job called "fkrelay". integration/commands/alerts.rs makes each of them fire.
groups:
  - name: fkrelay
    rules:
      - alert: FkrelayDown
        expr: up{job="fkrelay"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "fkrelay is not running. `fkrelay status` shows why it stopped."
      - alert: FkrelayTargetGone
        # A target that leaves service discovery has no `up` at all. One that was retired on purpose is forgotten after a day.
        expr: group by (job, instance) (last_over_time(up{job="fkrelay"}[1d])) unless on (instance) up{job="fkrelay"}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is no longer among Prometheus's targets."
      - alert: FkrelayNotScraped
        expr: absent(up{job="fkrelay"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no target in the job fkrelay, so no other alert can fire."
      - alert: FkrelayPartFailed
        expr: fkrelay_component_failed == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} has given up, and stays so until a restart."
      - alert: FkrelaySourceUnreachable
        expr: fkrelay_source_connected == 0 and on (instance) rate(fkrelay_snapshot_rows_total[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "fkrelay is reading neither the binlog nor a snapshot."
      - alert: FkrelayStalled
        expr: fkrelay_stalled_seconds > 120
        labels: {severity: critical}
        annotations:
          summary: "fkrelay is connected and gets nowhere. `fkrelay status` shows what it waits for."
      - alert: FkrelayWaiting
        expr: fkrelay_wait_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "fkrelay is held up by {{ $labels.peer }}. `fkrelay status` shows what it waits for."
      - alert: FkrelayBehindSource
        expr: fkrelay_source_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "fkrelay must catch up before the source purges its binlog."
      - alert: FkrelaySinkBehind
        expr: fkrelay_sink_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.sink }} sink is behind, and the log grows until it catches up."
      - alert: FkrelayClientBehind
        expr: fkrelay_client_lag_seconds > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replication client {{ $labels.user }} may lose its position to retention."
      - alert: FkrelayDiskLow
        expr: fkrelay_disk_free_bytes / fkrelay_disk_size_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The data directory's volume is nearly full. fkrelay stops reading the source when it is."
      - alert: FkrelayRepaired
        expr: increase(fkrelay_mishap_rows_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "fkrelay has repaired rows that the binlog did not explain. Its log names the tables and the reason."
      - alert: FkrelayGap
        expr: increase(fkrelay_gaps_total[1h]) > 0 or increase(fkrelay_jumps_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Changes are missing from the stream. Sinks get the difference, and replication clients are refused."
      - alert: FkrelayRepairStuck
        expr: fkrelay_tables_due > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Consumers have long been owed a table's difference. `fkrelay status` shows what it waits for."
      - alert: FkrelayShadowDiffers
        expr: fkrelay_verify_differing_rows > 0
        labels: {severity: critical}
        annotations:
          summary: "The source has changes that its binlog lacks. Run `fkrelay verify --repair`."
      - alert: FkrelaySnapshotStuck
        expr: fkrelay_snapshot_tables_left > 0 and on (instance) rate(fkrelay_snapshot_rows_total[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A snapshot or verification reads no rows. `fkrelay status` shows what it waits for."
      - alert: FkrelayRereadStuck
        expr: fkrelay_shadow_tables_awaiting_reread > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A cascade into a table that has not been read again would be a gap."
      - alert: FkrelayTableSetAside
        expr: fkrelay_tables_set_aside > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A table's events are incomplete. `fkrelay status` names it and the reason."
      - alert: FkrelayStandbyNotReady
        expr: fkrelay_standby == 1 and on (instance) fkrelay_standby_ready == 0 and on (instance) fkrelay_snapshot_tables_left == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The standby does not keep up with the leader. `fkrelay status` shows what it waits for."
      - alert: FkrelaySettingsDiffer
        expr: fkrelay_differing_settings > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Events would change at a take-over. `fkrelay status` on the standby names the keys."
      - alert: FkrelayBackupFails
        expr: fkrelay_backup_failed == 1 unless on (instance) fkrelay_standby == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Backups keep failing. `fkrelay status` shows why."
      - alert: FkrelayLargeCascade
        # A key's series begins with its first cascade, in which increase() sees nothing.
        expr: >-
          increase(fkrelay_added_rows_total[5m]) > 1000000
          or (fkrelay_added_rows_total > 1000000 unless fkrelay_added_rows_total offset 5m)
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.constraint }} changed over a million rows of {{ $labels.table }}."
