{{- range $c := include "rowcast.connectors" . | fromJsonArray }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $c.fullname }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "rowcast.labels" (list $ $c.selector) | nindent 4 }}
data:
  {{ include "rowcast.configFile" . | base }}: |
    {{- toYaml $c.config | nindent 4 }}
{{- end }}
