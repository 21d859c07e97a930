# This runs one replica, which stores its jobs on a volume.
# Before you apply it, set the image and the backend, and create the secret:
#   kubectl create secret generic nudge --from-literal=api-token=...
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nudge
spec:
  serviceName: nudge-headless
  replicas: 1
  selector:
    matchLabels: {app: nudge}
  template:
    metadata:
      labels: {app: nudge}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8081"}
    spec:
      # This covers the drain delay, the drain timeout, and time to store the last results.
      terminationGracePeriodSeconds: 40
      # Service links would add NUDGE_* variables, which clash with the scheduler's settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nudge
          image: nudge-scheduler
          env:
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            # This must be a headless Service (clusterIP: None), so that each pod is a backend.
            # Keep the final dot, or a Service with no ready pod may resolve to an unrelated host.
            # If your cluster's domain is not cluster.local, change that too.
            - {name: NUDGE_BACKEND, value: "dns+http://backend.$(POD_NAMESPACE).svc.cluster.local.:9000"}
            # A stated store keeps its jobs when the backend's name changes.
            - {name: NUDGE_STORE, value: /var/lib/nudge/jobs.db}
            - {name: NUDGE_SLOTS, value: "1"}
            - {name: NUDGE_DRAIN_DELAY, value: 5s}
            - {name: NUDGE_DRAIN_TIMEOUT, value: 25s}
            - {name: NUDGE_OPEN_METRICS, value: "true"}
            - {name: NUDGE_LOG_FORMAT, value: json}
            - name: NUDGE_API_TOKEN
              valueFrom: {secretKeyRef: {name: nudge, key: api-token}}
          ports:
            - {name: proxy, containerPort: 8080}
            - {name: api, containerPort: 8081}
          readinessProbe: {httpGet: {path: /readyz, port: api}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: api}, initialDelaySeconds: 10}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: jobs, mountPath: /var/lib/nudge}
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: jobs}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: nudge
spec:
  selector: {app: nudge}
  ports:
    - {name: proxy, port: 8080}
    - {name: api, port: 8081}
---
# A StatefulSet needs a headless Service, which gives its pod a name in DNS.
apiVersion: v1
kind: Service
metadata:
  name: nudge-headless
spec:
  clusterIP: None
  selector: {app: nudge}
  ports:
    - {name: proxy, port: 8080}
    - {name: api, port: 8081}
