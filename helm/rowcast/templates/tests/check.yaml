{{- range $c := include "rowcast.connectors" . | fromJsonArray }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "rowcast.shorten" (printf "%s-check" $c.fullname) }}
  namespace: {{ quote $.Release.Namespace }}
  {{- /* Another component keeps it out of the Deployment, the disruption budget and the PodMonitor. */}}
  labels: {{- include "rowcast.labels" (list $ (dict "app.kubernetes.io/component" "check") $c.selector $c.podLabels) | nindent 4 }}
  annotations:
    {{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
    {{- merge $hook (default dict $c.podAnnotations) | toYaml | nindent 4 }}
spec:
  restartPolicy: Never
  {{- include "rowcast.podSpec" (list $ $c) | nindent 2 }}
  containers:
    - {{ include "rowcast.container" (list $ $c) | indent 6 | trim }}
      args:
        - check
        - --config={{ include "rowcast.configFile" . }}
{{- end }}
