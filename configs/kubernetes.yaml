# fkrelay as a sidecar of MariaDB. Not applied in CI.
#
# It needs the image from configs/Dockerfile, a headless Service called `db`, a Secret `db` with the keys
# `root-password` and `fkrelay-password`, and the user `fkrelay` on the server.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: db
spec:
  serviceName: db
  replicas: 1
  selector:
    matchLabels: {app: db}
  template:
    metadata:
      labels: {app: db}
    spec:
      securityContext:
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: mariadb
          image: mariadb:11.4
          args: [--log-bin=bin, --binlog-format=ROW, --server-id=1]
          env:
            - name: MARIADB_ROOT_PASSWORD
              valueFrom:
                secretKeyRef: {name: db, key: root-password}
          volumeMounts:
            - {name: mariadb, mountPath: /var/lib/mysql}
        # A pod is ready only while all its containers are. So the sidecar has no probes, and the database's
        # Service should set publishNotReadyAddresses: a stopped fkrelay must not take the database away.
        - name: fkrelay
          image: fkrelay
          imagePullPolicy: IfNotPresent
          args: [run]
          env:
            - {name: FKRELAY_SOURCE_URL, value: "mysql://fkrelay@127.0.0.1:3306"}
            - {name: FKRELAY_KAFKA_BROKERS, value: "kafka:9092"}
            - {name: FKRELAY_OPS_LISTEN, value: "0.0.0.0:9187"}
            - {name: FKRELAY_OPS_LOG_FORMAT, value: json}
            - name: FKRELAY_SOURCE_PASSWORD
              valueFrom:
                secretKeyRef: {name: db, key: fkrelay-password}
          ports:
            - {name: metrics, containerPort: 9187}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
          volumeMounts:
            - {name: fkrelay, mountPath: /var/lib/fkrelay}
  volumeClaimTemplates:
    - metadata: {name: mariadb}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
    # The shadow, which `fkrelay check` estimates, and the log.
    - metadata: {name: fkrelay}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
