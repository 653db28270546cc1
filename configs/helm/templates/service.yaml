# It gives each pod a name. Nothing is balanced, since binlog positions are each pod's own.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "fkrelay.name" . }}
  labels: {{- include "fkrelay.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "fkrelay.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ include "fkrelay.port" . }}}
