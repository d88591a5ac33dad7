CREATE TABLE things (id bigint PRIMARY KEY, email varchar(50) NOT NULL, flag boolean, price decimal(10,2), day date,
                     seen datetime, exact datetime(6), stamp timestamp NULL, mood enum('sad', 'ok'), raw varbinary(8));
INSERT INTO things VALUES (1, 'ada@example.com', true, -12.50, '2024-02-29', '2024-02-29 12:00:00',
                           '2024-02-29 12:00:00.000120', '2024-02-29 10:00:00', 'ok', x'00ff');
UPDATE things SET email = 'ada2@example.com';
UPDATE things SET id = 2;
DELETE FROM things;
TRUNCATE things;
