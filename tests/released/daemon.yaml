# The daemon file, for /etc/orchestrator/. Paths count from this file's folder. See docs/daemon.md.
rig: rig.yaml
db: /var/lib/orchestrator/orchestrator.db    # or postgresql://orchestrator@server/lab
timezone: UTC                                # of the times below, such as Europe/London
resume_within: 1 h                           # after a longer outage a run waits for `ack`

backup:
  folder: /var/lib/orchestrator/backups      # better on another disk; add it to the unit's ReadWritePaths
  at: "03:30"
  keep: 14
disk_warning: 2 GB
digest_at: "08:00"

dashboard: {host: 127.0.0.1, port: 8420}     # or off

# No secret is written here. The unit loads these two from /etc/orchestrator/secrets/.
# mqtt:
#   url: mqtts://lab1@broker.example.org:8883
#   password: {file: $CREDENTIALS_DIRECTORY/mqtt-password}
# alerts:
#   - file: $CREDENTIALS_DIRECTORY/alert-url
