# docs/deploying.md has an example. You must set image.repository, secret, config.source.url and config.kafka.brokers.

image:
  # Where you have pushed the image of configs/Dockerfile.
  repository: ""
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# A leader and its standbys. With at-least-once delivery to Kafka, there can be only one.
replicas: 2
# No two of them share a value of this node label. topology.kubernetes.io/zone keeps them in different zones.
topologyKey: kubernetes.io/hostname

# An existing Secret. Each of its keys is a file in /etc/fkrelay/secrets, which `config` can name.
secret: ""
# An existing Secret whose keys become variables, such as AWS_SECRET_ACCESS_KEY or FKRELAY_OUTPUT_HASH_SALT.
envSecret: ""

# fkrelay's config file, with the keys of docs/configuration.md. It goes into a ConfigMap, so it may hold no password.
config:
  source:
    # mysql://fkrelay@db.example.com:3306
    url: ""
    password_file: /etc/fkrelay/secrets/source-password
  kafka:
    brokers: ""
  # The leader takes backups, and a pod with an empty volume restores the latest.
  backup: {}
  #  url: s3://my-bucket/fkrelay
  ops:
    # The probes and the monitor use this port. On an IPv6 cluster, write "[::]:9187".
    listen: 0.0.0.0:9187
    log_format: json

# Each pod's data directory. `fkrelay check` estimates its largest part.
volume:
  size: 50Gi
  # By default the cluster's.
  storageClass: ""

# Raise these with config.memory, which is 256MiB by default and is not a hard limit.
resources:
  requests: {cpu: 250m, memory: 512Mi}
  limits: {memory: 1Gi}

# A PodMonitor, which needs the Prometheus Operator.
monitor:
  enabled: false
  interval: 30s
  # The labels by which your Prometheus selects monitors.
  labels: {}

# For a cloud role that may use the bucket or the brokers.
serviceAccountAnnotations: {}
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
# For certificates from other Secrets, or a shared folder for backups.
extraVolumes: []
extraVolumeMounts: []
