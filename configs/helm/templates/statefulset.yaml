apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "fkrelay.name" . }}
  labels: {{- include "fkrelay.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "fkrelay.name" . }}
  replicas: {{ .Values.replicas }}
  # A lost pod must not keep the other from starting. Upgrades still go one pod at a time.
  podManagementPolicy: Parallel
  # A pod is ready before the election has told it its role. This gives it time to show whether it can take over.
  minReadySeconds: 30
  selector:
    matchLabels: {{- include "fkrelay.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "fkrelay.selector" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        # fkrelay reads its config only at its start, so a change must replace the pods.
        checksum/config: {{ include "fkrelay.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: {{ include "fkrelay.name" . }}
      enableServiceLinks: false
      # fkrelay gives up a clean stop after 30 seconds.
      terminationGracePeriodSeconds: 40
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: {{ .Values.topologyKey }}
              labelSelector:
                matchLabels: {{- include "fkrelay.selector" . | nindent 18 }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 8 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would open fkrelay's private files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: fkrelay
          image: "{{ required "set image.repository" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run]
          # Variables, and not flags, so that `kubectl exec POD -- fkrelay status` has them too.
          env:
            - {name: FKRELAY_CONFIG, value: /etc/fkrelay/config/fkrelay.toml}
            - {name: FKRELAY_DATA_DIR, value: /var/lib/fkrelay/data}
          {{- with .Values.envSecret }}
          envFrom:
            - secretRef: {name: {{ quote . }}}
          {{- end }}
          ports:
            - {name: metrics, containerPort: {{ include "fkrelay.port" . }}}
          # The port does not answer while a large log is recovered after a crash.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 720
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: data, mountPath: /var/lib/fkrelay}
            - {name: config, mountPath: /etc/fkrelay/config, readOnly: true}
            # For `undo` and `migrate`.
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.secret }}
            - {name: secrets, mountPath: /etc/fkrelay/secrets, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: config
          configMap: {name: {{ include "fkrelay.name" . }}}
        - name: tmp
          emptyDir: {}
        {{- with .Values.secret }}
        - name: secrets
          # The mode is 0440.
          secret: {secretName: {{ quote . }}, defaultMode: 288}
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.volume.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.volume.size }}}
