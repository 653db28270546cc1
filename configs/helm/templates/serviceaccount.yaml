apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "fkrelay.name" . }}
  labels: {{- include "fkrelay.labels" . | nindent 4 }}
  annotations: {{- toYaml .Values.serviceAccountAnnotations | nindent 4 }}
automountServiceAccountToken: false
