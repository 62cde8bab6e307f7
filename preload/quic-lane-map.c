// The lanes that this process has mapped. The table is only a cache: an entry counts if its key is that of
// the socket now under the number, and a process that lacks one asks the server for it.
#include <fcntl.h>
#include <sys/mman.h>

#include "front.h"
#include "quic-lane.h"

enum { ENTRIES = 8192, CHANGING = -1 };
// A connection that makes only a few calls is not worth a lane, and a server that has none is seldom asked.
enum { CALLS_BEFORE_ASKING = 3, CALLS_AFTER_REFUSAL = 64 };

// A child of fork finds it empty and has none of the lanes, so closing the socket there ends its access.
static mapping_t *_Atomic table;

static mapping_t *make_table(void) {
  size_t size = ENTRIES * sizeof(mapping_t);
  long made = sys(mmap, NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (made < 0) return NULL;
  if (sys(madvise, made, size, MADV_WIPEONFORK) < 0 ||
      !atomic_compare_exchange_strong(&table, &(mapping_t *){NULL}, (mapping_t *)made))
    sys(munmap, made, size);
  return table;
}

static size_t length_of(uint32_t ring_size) { return LANE_HEADER + 2 * (size_t)ring_size; }

static bool begin_change(mapping_t *entry) {
  return atomic_compare_exchange_strong(&entry->users, &(int){0}, CHANGING);
}

static void reset(mapping_t *entry, uint64_t key) {
  if (entry->lane) sys(munmap, entry->lane, length_of(entry->ring_size));
  entry->lane = NULL;
  entry->key = key;
  entry->calls = 0;
}

static void fetch(hook_front_t *front, int fd, mapping_t *entry) {
  OWNED(memory, -1);
  int ring_size = quic_call(front, fd, &(quic_call_t){.request = {CALL_LANE}, .brought = &memory});
  // The handshake is not over.
  entry->calls = ring_size == -EAGAIN ? 0 : -CALLS_AFTER_REFUSAL;
  // Another thread may have put another socket under the number.
  if (ring_size <= 0 || memory < 0 || quic_kind(fd).key != entry->key) return;
  long mapped = sys(mmap, NULL, length_of(ring_size), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
  if (mapped < 0) return;
  sys(madvise, mapped, length_of(ring_size), MADV_DONTFORK);
  entry->lane = (lane_t *)mapped;
  entry->ring_size = ring_size;
}

static bool use(mapping_t *entry, uint64_t key) {
  int users = entry->users;
  do
    if (users == CHANGING) return false;
  while (!atomic_compare_exchange_weak(&entry->users, &users, users + 1));
  if (entry->key == key && entry->lane && entry->lane->ring_size) return true;
  entry->users--;
  return false;
}

mapping_t *lane_enter(hook_front_t *front, int fd) {
  mapping_t *entries = reserve == RESERVE_NONE ? table ?: make_table() : NULL;
  if (!entries) return NULL;
  mapping_t *entry = &entries[fd % ENTRIES];
  uint64_t key = quic_kind(fd).key;
  if (use(entry, key)) return entry;
  if (!begin_change(entry)) return NULL;
  if (entry->key != key || (entry->lane && !entry->lane->ring_size)) reset(entry, key);
  if (!entry->lane && ++entry->calls >= CALLS_BEFORE_ASKING) fetch(front, fd, entry);
  entry->users = 0;
  return use(entry, key) ? entry : NULL;
}

void lane_leave(mapping_t *mapping) { mapping->users--; }

void lane_forget(int fd) {
  mapping_t *entries = table;
  if (!entries || reserve != RESERVE_NONE || !begin_change(&entries[fd % ENTRIES])) return;
  reset(&entries[fd % ENTRIES], 0);
  entries[fd % ENTRIES].users = 0;
}
