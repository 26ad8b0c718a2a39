# A coordinator. Set the image, and the name after --host to the one that sites dial.
#
#   kubectl create configmap cokg-study --from-file study.toml
#   kubectl apply --filename coordinator.yaml
#   kubectl exec cokg-coordinator-0 -- sh -c 'cat $(cokg-server invite /state/hub lab-a)' > lab-a.kit
apiVersion: v1
kind: Service
metadata: { name: cokg-coordinator }
spec:
  # It must pass TCP through: the coordinator checks each site's certificate itself.
  type: LoadBalancer
  selector: { app: cokg-coordinator }
  ports: [{ name: grpc, port: 7700, targetPort: grpc }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: cokg-coordinator }
spec:
  serviceName: cokg-coordinator
  replicas: 1
  selector: { matchLabels: { app: cokg-coordinator } }
  template:
    metadata: { labels: { app: cokg-coordinator } }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would open the state's files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # It keeps an authority that exists, so every kit stays valid.
        - name: certificates
          image: registry.example.org/cokg:0.1.0
          command: [cokg-server, init, /state/hub, --host, cokg.example.org]
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: state, mountPath: /state }]
      containers:
        - name: coordinator
          image: registry.example.org/cokg:0.1.0
          command: [cokg-server, run, /study/study.toml]
          args: [--state=/state/hub, "--listen=0.0.0.0:7700", --log-format=json, --service]
          ports: [{ name: grpc, containerPort: 7700 }]
          # Kubernetes' own gRPC probe cannot use TLS.
          readinessProbe:
            exec: { command: [cokg-server, health, --state=/state/hub] }
            timeoutSeconds: 6
          livenessProbe:
            exec: { command: [cokg-server, health, --state=/state/hub] }
            timeoutSeconds: 6
            periodSeconds: 30
            failureThreshold: 4
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: state, mountPath: /state }
            - { name: study, mountPath: /study, readOnly: true }
      volumes:
        - { name: study, configMap: { name: cokg-study } }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 1Gi } }
