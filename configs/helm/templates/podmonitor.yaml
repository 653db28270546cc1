{{- if .Values.monitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "fkrelay.name" . }}
  labels:
    {{- include "fkrelay.labels" . | nindent 4 }}
    {{- with .Values.monitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  # The alerts and the dashboard look for the job "fkrelay".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "fkrelay.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.monitor.interval }}
      relabelings:
        # A pod's address changes when it is replaced, which would look like a vanished target. Its name stays.
        - action: replace
          sourceLabels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_name]
          separator: /
          targetLabel: instance
{{- end }}
