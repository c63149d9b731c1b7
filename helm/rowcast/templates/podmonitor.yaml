{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "rowcast.fullname" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "rowcast.labels" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "rowcast.releaseSelector" . | nindent 6 }}
      app.kubernetes.io/component: connector
  podMetricsEndpoints:
    - port: http
      path: /metrics
      {{- pick .Values.podMonitor "interval" "scrapeTimeout" | toYaml | nindent 6 }}
      relabelings:
        - action: replace
          targetLabel: job
          replacement: {{ include "rowcast.fullname" . | quote }}
        {{- with .Values.podMonitor.relabelings }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podMonitor.metricRelabelings }}
      metricRelabelings: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
