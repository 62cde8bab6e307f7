#include "tunnel.h"

#include <arpa/inet.h>
#include <err.h>
#include <netinet/udp.h>
#include <openssl/evp.h>
#include <poll.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include "../../src/addon/ipsec-mb.h"
#include "tool.h"

enum {
  DATAGRAM_SIZE = 1472,
  HEADER_SIZE = 20,
  TAG_SIZE = 16,
  OVERHEAD = HEADER_SIZE + TAG_SIZE,
  PAYLOAD_SIZE = DATAGRAM_SIZE - OVERHEAD,
  MASKED_BYTES = 5,
  // A burst is one GSO send: as many datagrams as fit in 64 KiB.
  BURST_PAYLOAD = 44 * PAYLOAD_SIZE,
  BURSTS_PER_READ = 4,
  WINDOW_BURSTS = 16,
  BURSTS_PER_ACK = 4,
  ACK_SIZE = 1,
};

struct tunnel {
  int local, network;
  EVP_CIPHER_CTX *encrypt, *decrypt, *mask;
  // Set if AES-GCM is the multi-buffer library's.
  const gcm_t *gcm;
  gcm_key_t gcm_key;
  gcm_scratch_t scratch;
  uint64_t next_number, bursts_sent, bursts_acknowledged, bursts_received;
  uint8_t clear[BURSTS_PER_READ * BURST_PAYLOAD], datagrams[UINT16_MAX];
};

static const uint8_t KEY[16] = {1};

static int smaller(int a, int b) { return a < b ? a : b; }

static EVP_CIPHER_CTX *keyed(const EVP_CIPHER *cipher, bool encrypting) {
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  if (!context || !EVP_CipherInit_ex(context, cipher, NULL, KEY, NULL, encrypting)) errx(1, "AES is missing");
  return context;
}

// Masking twice unmasks.
static void mask_header(struct tunnel *tunnel, uint8_t *datagram) {
  uint8_t mask[16];
  int size;
  EVP_CipherUpdate(tunnel->mask, mask, &size, datagram + HEADER_SIZE, sizeof mask);
  for (int i = 0; i < MASKED_BYTES; i++) datagram[i] ^= mask[i];
}

// Either direction of the AEAD, up to its tag. The header is both the nonce and the associated data.
static void transform(EVP_CIPHER_CTX *context, const uint8_t *header, uint8_t *to, const uint8_t *from,
                      int size) {
  int done;
  EVP_CipherInit_ex(context, NULL, NULL, NULL, header, -1);
  EVP_CipherUpdate(context, NULL, &done, header, HEADER_SIZE);
  EVP_CipherUpdate(context, to, &done, from, size);
}

static bool finish(EVP_CIPHER_CTX *context) {
  uint8_t nothing[1];
  int size;
  return EVP_CipherFinal_ex(context, nothing, &size) == 1;
}

static void seal(struct tunnel *tunnel, uint8_t *datagram, const uint8_t *clear, int size) {
  uint8_t *sealed = datagram + HEADER_SIZE;
  if (tunnel->gcm) {
    tunnel->gcm->seal(&tunnel->gcm_key, &tunnel->scratch, sealed, clear, size, datagram, datagram,
                      HEADER_SIZE, sealed + size, TAG_SIZE);
    return;
  }
  transform(tunnel->encrypt, datagram, sealed, clear, size);
  finish(tunnel->encrypt);
  EVP_CIPHER_CTX_ctrl(tunnel->encrypt, EVP_CTRL_AEAD_GET_TAG, TAG_SIZE, sealed + size);
}

static bool open_datagram(struct tunnel *tunnel, uint8_t *datagram, uint8_t *clear, int size) {
  uint8_t *sealed = datagram + HEADER_SIZE, tag[TAG_SIZE];
  if (tunnel->gcm) {
    tunnel->gcm->open(&tunnel->gcm_key, &tunnel->scratch, clear, sealed, size, datagram, datagram,
                      HEADER_SIZE, tag, TAG_SIZE);
    return memcmp(tag, sealed + size, TAG_SIZE) == 0;
  }
  transform(tunnel->decrypt, datagram, clear, sealed, size);
  EVP_CIPHER_CTX_ctrl(tunnel->decrypt, EVP_CTRL_AEAD_SET_TAG, TAG_SIZE, sealed + size);
  return finish(tunnel->decrypt);
}

static bool send_burst(struct tunnel *tunnel, const uint8_t *clear, int size) {
  uint8_t *datagram = tunnel->datagrams;
  for (int payload; size > 0; size -= payload, clear += payload, datagram += payload + OVERHEAD) {
    payload = smaller(size, PAYLOAD_SIZE);
    tunnel->next_number++;
    memcpy(datagram, &tunnel->next_number, sizeof tunnel->next_number);
    seal(tunnel, datagram, clear, payload);
    mask_header(tunnel, datagram);
  }
  tunnel->bursts_sent++;
  return send(tunnel->network, tunnel->datagrams, datagram - tunnel->datagrams, 0) > 0;
}

static bool carry_outward(struct tunnel *tunnel) {
  int size = read(tunnel->local, tunnel->clear, sizeof tunnel->clear);
  for (int offset = 0; offset < size; offset += BURST_PAYLOAD)
    if (!send_burst(tunnel, tunnel->clear + offset, smaller(size - offset, BURST_PAYLOAD))) return false;
  return size > 0;
}

static bool carry_inward(struct tunnel *tunnel) {
  int left = recv(tunnel->network, tunnel->datagrams, sizeof tunnel->datagrams, 0);
  if (left == ACK_SIZE) tunnel->bursts_acknowledged += BURSTS_PER_ACK;
  if (left <= ACK_SIZE) return left == ACK_SIZE;

  uint8_t *clear = tunnel->clear;
  for (uint8_t *datagram = tunnel->datagrams; left > 0; left -= DATAGRAM_SIZE, datagram += DATAGRAM_SIZE) {
    int payload = smaller(left, DATAGRAM_SIZE) - OVERHEAD;
    mask_header(tunnel, datagram);
    if (!open_datagram(tunnel, datagram, clear, payload)) errx(1, "a datagram failed authentication");
    clear += payload;
  }
  if (write(tunnel->local, tunnel->clear, clear - tunnel->clear) < 0) return false;
  return ++tunnel->bursts_received % BURSTS_PER_ACK != 0 || send(tunnel->network, "+", ACK_SIZE, 0) > 0;
}

void tunnel_run(int local, int network, bool multi_buffer) {
  static struct tunnel tunnel;
  if (multi_buffer) {
    if (!ipsec_mb()->instructions) errx(1, "the multi-buffer library is missing");
    tunnel.gcm = &ipsec_mb()->aes_128;
    tunnel.gcm->expand(KEY, &tunnel.gcm_key);
  }
  tunnel.local = local;
  tunnel.network = network;
  tunnel.encrypt = keyed(EVP_aes_128_gcm(), true);
  tunnel.decrypt = keyed(EVP_aes_128_gcm(), false);
  tunnel.mask = keyed(EVP_aes_128_ecb(), true);
  for (;;) {
    bool window_open = tunnel.bursts_sent - tunnel.bursts_acknowledged < WINDOW_BURSTS;
    struct pollfd ready[] = {{network, POLLIN, 0}, {local, POLLIN, 0}};
    poll(ready, window_open ? 2 : 1, -1);
    if (ready[1].revents && !carry_outward(&tunnel)) return;
    if (ready[0].revents && !carry_inward(&tunnel)) return;
  }
}

static bool set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

void tunnel_sockets(int sockets[2]) {
  struct sockaddr_in addresses[2];
  for (int side = 0; side < 2; side++) {
    int fd = sockets[side] = socket(AF_INET, SOCK_DGRAM, 0);
    struct sockaddr *address = (struct sockaddr *)&addresses[side];
    socklen_t size = sizeof addresses[side];
    addresses[side] = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    require(bind(fd, address, size) == 0 && getsockname(fd, address, &size) == 0, "binding a UDP socket");
    require(set_option(fd, SOL_UDP, UDP_SEGMENT, DATAGRAM_SIZE), "GSO");
    require(set_option(fd, SOL_UDP, UDP_GRO, 1), "GRO");
    // The whole window must fit, because a drop would stall the tunnel for good.
    if (!set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20)) set_option(fd, SOL_SOCKET, SO_RCVBUF, 4 << 20);
  }
  for (int side = 0; side < 2; side++)
    require(connect(sockets[side], (struct sockaddr *)&addresses[!side], sizeof *addresses) == 0, "connect");
}
