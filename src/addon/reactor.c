// One edge-triggered epoll set inside Node's event loop. libuv's own polling is level-triggered, and
// calls JavaScript once for each descriptor; this calls it once for all that are ready.
#include <sched.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>
#include <uv.h>

#include "addon.h"
#include "polling.h"

// src/net/reactor.ts has the last two.
enum { MAX_EVENTS = 256, NODE_HAS_WORK = 1 << 16, LEAD = -1 };

// What `data.fd` holds for the two descriptors that are ours, while the reactor leads.
enum { NODE_LOOP = -1, ALARM = -2 };

typedef struct {
  uv_poll_t poll;
  uv_prepare_t prepare;
  uv_idle_t idle;
  int open_handles;
  int epoll;
  // A timerfd, once the reactor leads, and the loop time that it is set to.
  int alarm;
  uint64_t alarm_time;
  polling_t polling;
  napi_env env;
  napi_ref callback, array;
  napi_async_cleanup_hook_handle cleanup;
  int32_t *ready;
} reactor_t;

static _Thread_local reactor_t *reactor;

static void call_back(reactor_t *self, int count) {
  napi_handle_scope scope;
  napi_value callback, argument, error;
  napi_open_handle_scope(self->env, &scope);
  napi_get_reference_value(self->env, self->callback, &callback);
  napi_create_int32(self->env, count, &argument);
  if (napi_make_callback(self->env, NULL, callback, callback, 1, &argument, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(self->env, &error);
    napi_fatal_exception(self->env, error);
  }
  napi_close_handle_scope(self->env, scope);
}

// Lists the `total` descriptors that epoll has found, and returns how many. NODE_HAS_WORK may be added.
static int list(reactor_t *self, const struct epoll_event *found, int total) {
  int count = 0;
  for (int i = 0; i < total; i++) {
    if (found[i].data.fd == ALARM) self->alarm_time = UINT64_MAX;
    if (found[i].data.fd < 0) continue;
    self->ready[2 * count] = found[i].data.fd;
    self->ready[2 * count++ + 1] = (int32_t)found[i].events;
  }
  return count > 0 && count == total ? count : count + NODE_HAS_WORK;
}

static int collect(reactor_t *self, int timeout) {
  struct epoll_event found[MAX_EVENTS];
  int count = list(self, found, epoll_wait(self->epoll, found, MAX_EVENTS, timeout));
  return timeout == 0 ? count | NODE_HAS_WORK : count;
}

// As `collect` without a timeout, but may first poll for `patience` nanoseconds.
static int collect_answer(reactor_t *self, uint64_t patience) {
  struct epoll_event found[MAX_EVENTS];
  uint64_t start = uv_hrtime(), now = start;
  int total = 0;
  while (total == 0 && now - start < patience && polling_pays(&self->polling, now)) {
    uint64_t before = now;
    sched_yield();
    total = epoll_wait(self->epoll, found, MAX_EVENTS, 0);
    polling_note_yield(&self->polling, before, now = uv_hrtime());
  }
  bool quick = total != 0;
  if (!quick) {
    total = epoll_wait(self->epoll, found, MAX_EVENTS, -1);
    // Without polling the time includes waking up, on both sides.
    quick = now == start && uv_hrtime() - start < 2 * patience;
  }
  polling_note_answer(&self->polling, quick);
  return list(self, found, total);
}

static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  int count = collect(poll->data, 0) - NODE_HAS_WORK;
  if (count > 0) call_back(poll->data, count);
}

static void on_idle(uv_idle_t *idle) { (void)idle; }

// A timeout on each wait would start and cancel a kernel timer each time.
static void set_alarm(reactor_t *self, uint64_t now, int timeout) {
  if (timeout < 0 || now + timeout >= self->alarm_time) return;
  self->alarm_time = now + timeout;
  struct itimerspec time = {.it_value = {timeout / 1000, timeout % 1000 * 1000000}};
  timerfd_settime(self->alarm, 0, &time, NULL);
}

// Runs where libuv is about to wait, and waits in its place until it has something to do.
static void on_prepare(uv_prepare_t *prepare) {
  reactor_t *self = prepare->data;
  uv_idle_stop(&self->idle);
  call_back(self, LEAD);
  // An idle handle keeps libuv from blocking.
  uv_idle_start(&self->idle, on_idle);
}

static void on_closed(uv_handle_t *handle) {
  reactor_t *self = handle->data;
  if (--self->open_handles > 0) return;
  close(self->epoll);
  if (self->alarm >= 0) close(self->alarm);
  napi_remove_async_cleanup_hook(self->cleanup);
  free(self);
}

static void on_exit_of_thread(napi_async_cleanup_hook_handle handle, void *data) {
  (void)handle;
  reactor_t *self = data;
  reactor = NULL;
  uv_close((uv_handle_t *)&self->poll, on_closed);
  uv_close((uv_handle_t *)&self->prepare, on_closed);
  uv_close((uv_handle_t *)&self->idle, on_closed);
}

// reactorStart(ready, callback): callback(count) finds that many (descriptor, events) pairs in `ready`.
// callback(LEAD) is to call reactorWait until Node has work.
EXPORT(reactorStart) {
  size_t count;
  int32_t *ready = array_argument(call, 0, napi_int32_array, &count);
  napi_valuetype type = napi_undefined;
  napi_typeof(call->env, call->argv[1], &type);
  require(call, type == napi_function, "expected a function");
  require(call, count >= 2 * MAX_EVENTS, "the array of events is too short");
  if (!require(call, !reactor, "the reactor is already running")) return NULL;

  int epoll = epoll_create1(EPOLL_CLOEXEC);
  if (epoll < 0) return system_result(call, -1);
  reactor = calloc(1, sizeof *reactor);
  if (!reactor) return close(epoll), number_result(call, -ENOMEM);
  *reactor = (reactor_t){.open_handles = 3,
                         .epoll = epoll,
                         .alarm = -1,
                         .alarm_time = UINT64_MAX,
                         .env = call->env,
                         .ready = ready};
  napi_create_reference(call->env, call->argv[0], 1, &reactor->array);
  napi_create_reference(call->env, call->argv[1], 1, &reactor->callback);
  uv_loop_t *loop;
  napi_get_uv_event_loop(call->env, &loop);
  uv_poll_init(loop, &reactor->poll, epoll);
  uv_prepare_init(loop, &reactor->prepare);
  uv_idle_init(loop, &reactor->idle);
  reactor->poll.data = reactor->prepare.data = reactor->idle.data = reactor;
  uv_unref((uv_handle_t *)&reactor->prepare);
  uv_unref((uv_handle_t *)&reactor->idle);
  uv_poll_start(&reactor->poll, UV_READABLE, on_ready);
  uv_unref((uv_handle_t *)&reactor->poll);
  napi_add_async_cleanup_hook(call->env, on_exit_of_thread, reactor, &reactor->cleanup);
  return number_result(call, 0);
}

// reactorWait(microseconds): while the reactor leads, waits for descriptors or for Node's next timer. It may
// spend that long polling. Returns as `list`.
EXPORT_QUICK(reactorWait) {
  reactor_t *self = reactor;
  int patience = int_argument(call, 0);
  if (!require(call, self && self->alarm >= 0, "the reactor does not lead")) return NULL;
  uv_loop_t *loop = self->prepare.loop;
  uv_update_time(loop);
  int timeout = uv_backend_timeout(loop);
  if (timeout != 0) set_alarm(self, uv_now(loop), timeout);
  if (timeout != 0 && patience > 0) return number_result(call, collect_answer(self, patience * 1000ull));
  return number_result(call, collect(self, timeout == 0 ? 0 : -1));
}

// reactorControl(operation, descriptor, events), as epoll_ctl.
EXPORT_QUICK(reactorControl) {
  int operation = int_argument(call, 0), fd = int_argument(call, 1);
  struct epoll_event event = {.events = (uint32_t)int_argument(call, 2) | EPOLLET, .data.fd = fd};
  if (!require(call, reactor, "the reactor is not running")) return NULL;
  return system_result(call, epoll_ctl(reactor->epoll, operation, fd, &event));
}

// reactorHold(1 or 0): whether the reactor keeps the process alive.
EXPORT(reactorHold) {
  int hold = int_argument(call, 0);
  if (!require(call, reactor, "the reactor is not running")) return NULL;
  (hold ? uv_ref : uv_unref)((uv_handle_t *)&reactor->poll);
  (hold ? uv_ref : uv_unref)((uv_handle_t *)&reactor->prepare);
  return NULL;
}

// reactorLead(): turns the nesting round, so that this set watches libuv's. An event then costs one system
// call in place of three.
EXPORT(reactorLead) {
  if (!require(call, reactor && reactor->alarm < 0, "the reactor is not running, or leads already"))
    return NULL;
  int alarm = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
  if (alarm < 0) return system_result(call, -1);
  uv_poll_stop(&reactor->poll);
  struct epoll_event rings = {EPOLLIN | EPOLLET, {.fd = ALARM}}, has_work = {EPOLLIN, {.fd = NODE_LOOP}};
  if (epoll_ctl(reactor->epoll, EPOLL_CTL_ADD, alarm, &rings) ||
      epoll_ctl(reactor->epoll, EPOLL_CTL_ADD, uv_backend_fd(reactor->poll.loop), &has_work)) {
    napi_value failure = system_result(call, -1);
    close(alarm);
    uv_poll_start(&reactor->poll, UV_READABLE, on_ready);
    return failure;
  }
  reactor->alarm = alarm;
  uv_prepare_start(&reactor->prepare, on_prepare);
  return number_result(call, 0);
}
