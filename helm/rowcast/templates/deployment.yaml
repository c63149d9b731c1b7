{{- range $c := include "rowcast.connectors" . | fromJsonArray }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $c.fullname }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "rowcast.labels" (list $ $c.selector $c.labels) | nindent 4 }}
  {{- with $c.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  replicas: {{ if $c.maintenance }}1{{ else }}{{ int $c.replicas }}{{ end }}
  {{- $strategy := default dict $c.strategy }}
  {{- if eq (get $strategy "type") "Recreate" }}
  {{- $_ := unset $strategy "rollingUpdate" }}
  {{- end }}
  {{- pick $c "strategy" "minReadySeconds" "revisionHistoryLimit" | toYaml | nindent 2 }}
  selector:
    matchLabels: {{- toYaml $c.selector | nindent 6 }}
  template:
    metadata:
      labels: {{- include "rowcast.labels" (list $ $c.selector $c.podLabels) | nindent 8 }}
      annotations:
        {{- $own := dict "checksum/config" (toYaml $c.config | sha256sum) "kubectl.kubernetes.io/default-container" "rowcast" }}
        {{- merge $own (default dict $c.podAnnotations) | toYaml | nindent 8 }}
    spec:
      {{- include "rowcast.podSpec" (list $ $c) | nindent 6 }}
      {{- /* As process 1, `sleep` ignores SIGTERM. */}}
      terminationGracePeriodSeconds: {{ if $c.maintenance }}1{{ else }}{{ int $c.terminationGracePeriodSeconds }}{{ end }}
      {{- with $c.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ set . "labelSelector" (.labelSelector | default (dict "matchLabels" $c.selector)) | toYaml | indent 10 | trim }}
        {{- end }}
      {{- end }}
      containers:
        - {{ include "rowcast.container" (list $ $c) | indent 10 | trim }}
          {{- if $c.maintenance }}
          command: [sleep, infinity]
          {{- else }}
          args:
            - run
            - --config={{ include "rowcast.configFile" . }}
            - --log-format={{ default "json" $c.logFormat }}
            {{- range $c.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - name: http
              containerPort: {{ int $c.port }}
          {{- range $field, $probe := pick $c "startupProbe" "livenessProbe" "readinessProbe" }}
          {{- dict $field $probe | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
        {{- with $c.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
