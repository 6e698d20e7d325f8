export type {
  Admin,
  DeadLetter,
  DeadLetterOptions,
  ForceOptions,
  Named,
  Repair,
  RepairResult,
  ReplaySelection,
  SeekOptions,
  SeekResult,
} from "./admin.js";
export { Client, type Enqueued, type PublishBatchOptions, type PublishOptions } from "./client.js";
export {
  type BatchContext,
  type BatchHandler,
  DeadLetterError,
  type Handler,
  type HandlerContext,
  ReleaseError,
  RetryError,
} from "./consumer/handler.js";
export type { BatchOptions, ConsumeOptions } from "./consumer/options.js";
export {
  InvalidError,
  OutcomeUnknownError,
  RefusedError,
  RowMqError,
  UnexpectedError,
  UnreachableError,
} from "./errors.js";
export type { ExtendOptions, Leases, NackOptions, ReceiveOptions } from "./leases.js";
export type { Logger } from "./log.js";
export type {
  CallOptions,
  Delivery,
  Message,
  MessageOptions,
  NewMessage,
  StoredMessage,
  TopicMessage,
} from "./message.js";
export type { ClientOptions } from "./settings.js";
export type * from "./specs.js";
export type {
  MySqlConnection,
  MySqlPool,
  PostgresConnection,
  PostgresPool,
  SqliteDatabase,
} from "./sql/drivers.js";
export { Inbox, type InboxHandler, type InboxOptions } from "./sql/inbox.js";
export { outbox } from "./sql/outbox.js";
export type {
  CheckBack,
  Checker,
  Decision,
  TransactionResult,
  TransactionWork,
  TransactOptions,
} from "./transactions.js";
