{{- if gt (int .Values.replicas) 1 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "fkrelay.name" . }}
  labels: {{- include "fkrelay.labels" . | nindent 4 }}
spec:
  # A standby is ready only while it could take over, so a drain never evicts the leader without a successor.
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "fkrelay.selector" . | nindent 6 }}
{{- end }}
