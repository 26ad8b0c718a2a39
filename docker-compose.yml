# `docker compose up` runs a coordinator and four sites, and ends by printing the answer.
# `docker compose down --volumes` forgets the study, so that it can run again.
#
# Each site has its own volume, and a network that it shares with the coordinator alone.

x-cokg: &cokg
  image: ${COKG_IMAGE:-cokg:local}
  # The image is built here. A registry may have another by that name.
  pull_policy: never
  read_only: true
  # So that the answer shows whatever the daemon does with logs by default.
  logging: { driver: json-file }
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *cokg
  command: cokg-agent run --kit site.kit --state . -- sh /demo/objective.sh {x1} {x2}
  environment:
    DELAY: ${COKG_DEMO_DELAY:-0}
  restart: on-failure:5
  depends_on:
    coordinator:
      condition: service_healthy

services:
  certificates:
    <<: *cokg
    pull_policy: build
    build:
      context: .
      # Each is the Dockerfile's default, unless the environment has it.
      args: [BUILD_IMAGE, RUNTIME_IMAGE, CARGO_FLAGS]
    command: sh /demo/certificates.sh
    # Root, to hand each new volume to the user that the others run as.
    user: "0:0"
    network_mode: none
    volumes:
      - coordinator:/state
      - site-1:/sites/site-1
      - site-2:/sites/site-2
      - site-3:/sites/site-3
      - site-4:/sites/site-4

  coordinator:
    <<: *cokg
    command: cokg-server run /demo/study.toml --state . --listen 0.0.0.0:7700 --exit-when-done --no-page
    restart: on-failure:5
    depends_on:
      certificates:
        condition: service_completed_successfully
    healthcheck:
      test: ["CMD", "cokg-server", "health", "--state", "/state"]
      interval: 2s
      timeout: 10s
      retries: 30
    volumes: ["coordinator:/state"]
    networks: [site-1, site-2, site-3, site-4]

  site-1: { <<: *site, volumes: ["site-1:/state"], networks: [site-1] }
  site-2: { <<: *site, volumes: ["site-2:/state"], networks: [site-2] }
  site-3: { <<: *site, volumes: ["site-3:/state"], networks: [site-3] }
  site-4: { <<: *site, volumes: ["site-4:/state"], networks: [site-4] }

volumes: { coordinator: {}, site-1: {}, site-2: {}, site-3: {}, site-4: {} }

networks:
  site-1: { internal: true }
  site-2: { internal: true }
  site-3: { internal: true }
  site-4: { internal: true }
