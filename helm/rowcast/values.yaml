image:
  # Required. No image is published: build the project's Dockerfile and push it to your own registry.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  # sha256:...; used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

nameOverride: ""
fullnameOverride: ""
# Added to every object.
commonLabels: {}

# One Deployment for each entry. An entry takes every key of `defaults` and is merged over it: maps key by key,
# while lists and single values replace.
connectors: {}
#  shop:
#    replicas: 2
#    config:
#      source:
#        url: mysql://cdc:${DB_PASSWORD}@shop-db:3306
#        tables: ["shop.*"]
#      repair:
#        mode: auto
#    secretEnv:
#      DB_PASSWORD: { name: shop-db, key: password }

defaults:
  enabled: true
  # 2 gives a hot standby: one pod streams and the other waits to take over.
  replicas: 1
  # Replaces the connector with an idle pod that has its configuration and secrets, for `rowcast checkpoint set|skip`.
  maintenance: false

  # Rowcast's configuration file, passed through. The chart fills in only `name` (the entry's key) and `http.listen`.
  # It is stored in a ConfigMap, so write secrets as ${VARIABLE} or ${file:PATH}.
  config: {}
  #  kafka:
  #    brokers: kafka:9092
  #  registry: # not needed with `format: json`
  #    url: http://registry:8081

  # Environment variables from existing Secrets. A new value needs a new pod.
  secretEnv: {}
  #  KAFKA_PASSWORD: { name: rowcast, key: password }

  # Existing Secrets as files, each at /etc/rowcast/secrets/<entry>/<key>. Without `keys`, all of them are mounted.
  # A changed password or certificate reaches the running pod, and Rowcast logs in with it.
  secretFiles: {}
  #  kafka-ca: { name: my-cluster-cluster-ca-cert, keys: [ca.crt] }

  # An existing service account for this connector, in place of the release's, so that it has cloud rights of its own.
  serviceAccountName: ""
  # Rowcast never calls the Kubernetes API, and the clouds' workload identities do not need this. Some sidecars do.
  automountServiceAccountToken: false
  # Tokens of the service account, each at /var/run/secrets/rowcast/<entry>/token. The kubelet renews them.
  # A container that you add can mount one as the volume token-<entry>.
  projectedTokens: {}
  #  vault: { audience: vault, expirationSeconds: 3600 }
  # An IAM role to assume by web identity. It adds the token `aws` and the AWS_* variables, as EKS itself does for a
  # service account with the annotation eks.amazonaws.com/role-arn, and so also works on other clusters.
  awsRoleArn: ""

  # json or text.
  logFormat: json
  logLevel: info

  resources:
    requests:
      cpu: 100m
      memory: 256Mi
    limits:
      memory: 1Gi

  # The emptyDir at /tmp, where a large transaction waits for its commit, and where a repair or `verify` keeps one
  # table's rows and its topic's records, uncompressed. The pod may be evicted if it outgrows this.
  spill:
    sizeLimit: 20Gi

  # A CronJob that runs `rowcast verify`. Its Job fails unless every table is equal to its topic. It only reports:
  # for comparisons that also mend, set repair.audit_hours in `config`.
  verify:
    enabled: false
    schedule: "17 3 * * *"
    # Such as Europe/Berlin. Default: the cluster's.
    timeZone: ""
    # Patterns over database.table. Default: all captured tables.
    tables: []
    # A run that takes longer fails, so that it cannot keep the next ones from starting.
    activeDeadlineSeconds: 43200
    successfulJobsHistoryLimit: 1
    failedJobsHistoryLimit: 3

  startupProbe:
    httpGet: { path: /healthz, port: http }
    periodSeconds: 2
    timeoutSeconds: 2
    failureThreshold: 30
  livenessProbe:
    httpGet: { path: /healthz, port: http }
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 3
  readinessProbe:
    httpGet: { path: /readyz, port: http }
    periodSeconds: 5
    timeoutSeconds: 5
    failureThreshold: 3

  # The new pod becomes a ready standby before the old one is told to stop.
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  minReadySeconds: 5
  revisionHistoryLimit: 5
  terminationGracePeriodSeconds: 30

  # Made only for two or more replicas: with one, it would protect nothing.
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

  # These two meet the restricted Pod Security Standard.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: { type: RuntimeDefault }
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: { drop: [ALL] }

  # A constraint without a labelSelector gets the one that matches this connector's pods.
  topologySpreadConstraints:
    - topologyKey: kubernetes.io/hostname
      maxSkew: 1
      whenUnsatisfiable: ScheduleAnyway
      matchLabelKeys: [pod-template-hash]
    - topologyKey: topology.kubernetes.io/zone
      maxSkew: 1
      whenUnsatisfiable: ScheduleAnyway
      matchLabelKeys: [pod-template-hash]
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  hostAliases: []
  dnsConfig: {}

  # On the Deployment.
  labels: {}
  annotations: {}
  podLabels: {}
  podAnnotations: {}

  extraArgs: []
  extraEnv: []
  extraEnvFrom: []
  extraVolumes: []
  extraVolumeMounts: []
  # Also in the `helm test` and `verify` pods. Put a database proxy here, with restartPolicy: Always.
  extraInitContainers: []
  # Not in the `helm test` and `verify` pods, which they would keep from finishing.
  extraContainers: []
  # NetworkPolicy egress rules for this connector, besides networkPolicy.egress: usually its database.
  extraEgress: []

serviceAccount:
  create: true
  # Default: the release's full name, or `default` if none is created.
  name: ""
  labels: {}
  # For a cloud's workload identity. EKS Pod Identity needs none.
  annotations: {}
  #  eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/rowcast
  #  iam.gke.io/gcp-service-account: rowcast@my-project.iam.gserviceaccount.com
  #  azure.workload.identity/client-id: ...   # and `azure.workload.identity/use: "true"` in podLabels

# Needs the Prometheus Operator.
podMonitor:
  enabled: false
  # Whatever your Prometheus selects by, such as `release: kube-prometheus-stack`.
  labels: {}
  interval: 30s
  scrapeTimeout: 10s
  relabelings: []
  metricRelabelings: []

# Needs the Prometheus Operator. docs/monitoring.md has a runbook entry for each alert.
prometheusRule:
  enabled: false
  labels: {}
  # Added to every alert, for routing.
  alertLabels: {}
  # Label matchers for this release's series. Default: the job and namespace that the PodMonitor gives them.
  selector: ""
  # Where your people can read docs/monitoring.md. Each alert links to its own entry there.
  runbookUrl: ""
  # Names of alerts to leave out.
  disabled: []
  lagSeconds: 300
  # Keep this well above 30: an idle connector writes its checkpoint every 30 seconds.
  checkpointAgeSeconds: 300
  commitSeconds: 2
  # How long a table may be suspect. Keep this above repair.min_interval_seconds plus twice the longest repair.
  suspectSeconds: 3600
  extraRules: []

# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  # Default: the release's namespace.
  namespace: ""
  labels:
    grafana_dashboard: "1"
  annotations: {}

networkPolicy:
  enabled: false
  # Peers that may reach /metrics. Nothing else gets in.
  metricsFrom: []
  #  - namespaceSelector:
  #      matchLabels: { kubernetes.io/metadata.name: monitoring }
  # Egress rules for every connector: usually Kafka and any registry. A connector with no rule here or in its
  # extraEgress may connect anywhere; otherwise it may reach only those, DNS and `logins`.
  egress: []
  # Where tokens come from. These are added to a connector's rules, and restrict nothing by themselves.
  logins:
    # Peers that may be reached on port 443: an OAuth issuer, AWS STS or a cloud's API. A policy cannot name hosts.
    https: []
    #  - ipBlock: { cidr: 10.0.8.0/24 }
    # The node's EKS Pod Identity agent.
    eksPodIdentity: false
    # GKE's metadata server, for a sidecar that uses its workload identity.
    gkeMetadata: false

# More manifests, as maps or strings. They are rendered as templates.
extraObjects: []
