{{- if .Values.prometheusRule.enabled }}
{{- $settings := .Values.prometheusRule }}
{{- $rules := list }}
{{- range include "rowcast.alerts" . | fromYamlArray }}
  {{- if not (has .alert $settings.disabled) }}
    {{- $_ := mergeOverwrite .labels (default dict $settings.alertLabels) }}
    {{- if $settings.runbookUrl }}
      {{- $_ = set .annotations "runbook_url" (printf "%s#%s" $settings.runbookUrl (lower .alert)) }}
    {{- end }}
    {{- $rules = append $rules . }}
  {{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "rowcast.fullname" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "rowcast.labels" (list . $settings.labels) | nindent 4 }}
spec:
  groups:
    - name: rowcast
      rules: {{- concat $rules (default list $settings.extraRules) | toYaml | nindent 8 }}
{{- end }}
